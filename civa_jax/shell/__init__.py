"""The impure shell: validation, precision, scheduling and progress around the pure layer."""
