"""The league: loss left at the deadline and bytes added, beside other tunnels, in real time."""
