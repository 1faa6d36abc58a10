"""Time, bytes and memory of robust_recon and of other tools, against fixed targets."""
