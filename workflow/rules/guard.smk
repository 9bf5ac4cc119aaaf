# This comes after all rules, so that it covers each.
for defined in workflow.rules:
    if defined.name not in OTHERS_RULES:
        guard_users_files(defined)
