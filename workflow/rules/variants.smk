# Each variant is this whole workflow again, as a module. What it has in common with an earlier run is a link.
for number, variant in enumerate(plan.variants.values(), 1):
    module_name, prefix = f"variant{number}", f"variant{number}_"

    module:
        name: module_name
        snakefile:
            "../../Snakefile"
        config:
            variant.given

    use rule * from module_name as prefix*

    VARIANTS.append(globals()[module_name])


LINKS = links([RUN, *(variant.RUN for variant in VARIANTS)], [[], *(variant.RECORDS for variant in VARIANTS)])

if LINKS:

    rule share:
        """Link to a result that is the same as this variant's would be."""
        input:
            link_inputs,
        output:
            result("variants/{file}"),
        wildcard_constraints:
            file="|".join(re.escape(os.path.relpath(path, result("variants"))) for path in LINKS),
        localrule: True
        params:
            target=link_target,
        shell:
            "ln -s -- {params.target:q} {output:q}"

    prefer_links(rules.share.rule)
