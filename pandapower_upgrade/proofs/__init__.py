"""Steps that give bounds. Each row that they add holds for every plan that still matters."""
