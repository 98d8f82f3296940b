"""Celery with Redis as broker and result store. Run as a script, it is the producer."""

import json

import jobs
from celery import Celery

app = Celery(broker=jobs.URL, backend=jobs.URL)
bill = app.task(jobs.bill)

if __name__ == "__main__":
    print(json.dumps(jobs.totals(lambda order: bill.delay(order).get)))
