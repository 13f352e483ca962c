# Deployments of one study on a process work pool. See README.md in this folder.
name: acreage

# Acreage is installed on the worker, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: .

deployments:
  - name: run
    entrypoint: acreage.deployed.run
    work_pool:
      name: acreage
    # schedules:
    #   - cron: "0 2 * * 1"
    #     timezone: America/Chicago

  - name: retry failed states
    entrypoint: acreage.deployed.retry
    work_pool:
      name: acreage
