"""`stagewire asyncapi`."""

import click

from stagewire.cli.options import app_argument, json_option
from stagewire.cli.output import print_json
from stagewire.runtime.app import Runtime
from stagewire.runtime.telemetry.asyncapi import asyncapi_document


@click.command()
@app_argument
@json_option
@click.option("--yaml", "as_yaml", is_flag=True, help="Print YAML instead.")
@click.option("--api-version", default="1.0.0", show_default=True, help="The version of your API.")
def asyncapi(app: Runtime, as_json: bool, as_yaml: bool, api_version: str) -> None:
    """Describe the app's messages as an AsyncAPI 3 document."""
    if as_json and as_yaml:
        raise click.UsageError("choose --json or --yaml")
    document = asyncapi_document(app, api_version)
    if as_yaml:
        import yaml

        click.echo(yaml.safe_dump(document, sort_keys=False, allow_unicode=True), nl=False)
    else:
        print_json(document)
