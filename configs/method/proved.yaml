name: proved
