"""Where values lie: only this package knows what a voxel is."""
