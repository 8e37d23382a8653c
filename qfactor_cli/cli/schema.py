"""`qfactor schema`."""

import click


@click.command()
@click.option("--markdown", is_flag=True, help="Print the config reference instead.")
def schema(markdown: bool) -> None:
    """Print the config's JSON Schema, for editors."""
    from qfactor_cli.config_export.json_schema import schema_text
    from qfactor_cli.config_export.reference import reference_text

    click.echo((reference_text() if markdown else schema_text()).encode(), nl=False)
