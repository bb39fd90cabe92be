HOMES = {"planning.many": ["plan_many"]}
