"""What a fit may keep of an earlier one."""
