global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: send
    static_configs: [{targets: ["send:9464"]}]
  - job_name: recv
    static_configs: [{targets: ["recv:9464"]}]
  - job_name: emulate
    static_configs: [{targets: ["emulate:9464"]}]
