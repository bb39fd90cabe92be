HOMES = {
    "io.matpower": ["read_matpower"],
}
