"""The status page, and the JSON that it polls. Nothing here runs unless one is asked for."""
