"""Matrix files and other formats that users bring or take away."""
