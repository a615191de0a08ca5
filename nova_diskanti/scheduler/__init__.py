"""The service that answers Nova's scheduling requests in batches."""
