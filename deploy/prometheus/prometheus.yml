# The compose stack runs this file as it is. Elsewhere, copy the job and change its targets.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts select on this job name.
  - job_name: nearside
    static_configs:
      - targets: ["nearside:9380"]
