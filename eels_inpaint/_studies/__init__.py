"""What takes several fits, or builds on one."""
