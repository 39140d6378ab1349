"""The tasks of the worker that test_celery.py starts."""

import os

from celery import Celery

app = Celery("work", broker=os.environ["CELERY_BROKER_URL"], backend="rpc://")


@app.task(name="divide")
def divide(top, bottom):
    return top / bottom


@app.task(name="stubborn", bind=True, acks_late=True)
def stubborn(self, failures):
    if self.request.retries < failures:
        raise self.retry(countdown=0.2)
    return self.request.retries
