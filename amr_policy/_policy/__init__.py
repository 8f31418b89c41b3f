"""Policy files, and running them."""
