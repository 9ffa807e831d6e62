"""Each path's delay, Doppler shift and direction: resolving them, following them, and the arrays they need."""
