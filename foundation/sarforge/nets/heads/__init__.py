"""Small heads on frozen features. The probes fit them, and an adapted checkpoint holds one."""
