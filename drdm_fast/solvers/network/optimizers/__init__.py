"""What turns a network's gradient into an update."""
