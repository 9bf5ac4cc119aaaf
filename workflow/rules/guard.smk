# This comes after all rules of one run, so that it covers each.
OWN_RULES = [defined for defined in workflow.rules if defined.name not in OTHERS_RULES]
RUN = Run(plan.results, OWN_RULES)
for defined in OWN_RULES:
    guard_users_files(defined)
    # Jobs on the way to the map go before all others, so that its picture comes early.
    if any(map(defined.is_producer, TO_THE_MAP)):
        defined.priority = 1
