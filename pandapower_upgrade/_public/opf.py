HOMES = {
    "io.matpower": ["read_matpower"],
    "operation.optimal.run": ["opf"],
    "operation.optimal.result": ["OpfResult"],
}
