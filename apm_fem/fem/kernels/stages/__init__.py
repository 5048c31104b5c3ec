"""What the stages of the accurate scheme evaluate and solve."""
