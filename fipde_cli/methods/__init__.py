"""The proximal loop, its rivals, and the valuation of a control."""
