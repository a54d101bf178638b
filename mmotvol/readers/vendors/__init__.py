"""What is peculiar to one vendor, a file each."""
