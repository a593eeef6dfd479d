"""Where values lie: only this package knows what a voxel, a vertex or a parcel is."""
