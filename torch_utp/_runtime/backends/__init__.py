"""The compiled backends, and the choice between them and the blocked one."""
