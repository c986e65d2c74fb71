"""What the blocks are built from. bdsim does not scan this folder, so nothing here is listed as a block."""
