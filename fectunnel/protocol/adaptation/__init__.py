"""Choosing a code from the traffic, the reported loss and the budget. See docs/adaptation.md."""
