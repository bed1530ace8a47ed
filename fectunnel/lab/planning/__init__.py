"""Works out what each setting would cost, and what loss it would leave, for some traffic."""
