"""What a controller is: a linear, scheduled or time-varying law, and the stages that wrap one."""
