"""What a baseline sees of any sky: g_m(f), its reach in m, and its fringes in f."""
