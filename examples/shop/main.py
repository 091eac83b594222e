"""Puts the shop together: `stagewire run shop.main:app`."""

import os

from shop import mail, orders, views
from shop.database import db
from shop.web import Front
from stagewire import Runtime, Service


def create(*services: Service) -> Runtime:
    app = Runtime("shop", services=services, data_dir="var/shop", lifespan=db.lifespan)
    for module in (orders, mail, views):  # An order is recorded before its mail is sent.
        app.include(module.router)
    return app


app = create(Front(int(os.environ.get("SHOP_PORT", 8000))))
