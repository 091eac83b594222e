"""A kernel's `storage/` folder: instances, their proofs, and the git repository."""
