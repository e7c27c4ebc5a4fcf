"""What the steps of the chain share. Time is the last axis, and beats are sorted seconds padded with `NONE`."""
