"""An HMM recogniser as a whole: its engine, speaker adaptation, and the tuning of its search."""
