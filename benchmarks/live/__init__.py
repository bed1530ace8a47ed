"""Loss left at the deadline against wire bytes added, through the emulator, in real time."""
