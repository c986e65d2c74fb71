"""bdsim blocks. They hold matrices and do no design. bdsim finds them by scanning this folder."""
