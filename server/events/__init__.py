"""Events for webhooks, up to the moment that they are stored. `services.webhooks` sends them."""
