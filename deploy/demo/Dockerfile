FROM python:3.11-slim
RUN pip install --no-cache-dir redis==8.2.1
COPY shop.py /app/
USER 65532:65532
CMD ["python", "-u", "/app/shop.py"]
