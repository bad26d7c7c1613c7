"""Methods that exist only in the simulator, to compare against."""
