# The manual as a site with search. `python dev.py docs` serves it, and `python dev.py docs build`
# writes it to site/. Either stops at a broken link or anchor, or at a page that is not listed here.
site_name: onphase
strict: true
exclude_docs: "*.py"
dev_addr: 127.0.0.1:8000
use_directory_urls: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The theme would load its fonts from the internet.
  features: [navigation.tabs, navigation.footer, search.highlight, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Start here:
      - Contents: index.md
      - Installing: installing.md
      - A first loop: walkthroughs/developer.md
      - A motor session: walkthroughs/motor.md
      - A study: walkthroughs/researcher.md
      - A crossover: walkthroughs/crossover.md
      - A verdict: walkthroughs/qa.md
      - Your own system: walkthroughs/outside.md
      - Checking hardware: walkthroughs/integrator.md
      - Glossary: glossary.md
      - What is not supported: not-supported.md
  - How to:
      - Run a protocol: running.md
      - Work the console: console.md
      - Design an experiment: experiments.md
      - Write a rule: walkthroughs/own-rule.md
      - Find thresholds and MEPs: motor.md
      - Run a study: studies.md
      - Check, verify and sweep: verification.md
      - Bring up hardware: devices/first-day.md
      - Troubleshoot: troubleshooting.md
      - Use the virtual lab: virtual-lab.md
      - Write a driver: writing-a-driver.md
  - Reference:
      - Safety: safety.md
      - Commands: commands.md
      - Configuration: configuration.md
      - Estimators: estimators.md
      - The run folder: formats.md
      - EEG files: files.md
      - Analyses:
          - Inputs, entrainment and events: analysis.md
          - Evoked: analysis-evoked.md
          - Resting: analysis-resting.md
      - Devices:
          - All devices: devices/index.md
          - LSL: devices/lsl.md
          - BrainVision Recorder: devices/rda.md
          - NeurOne: devices/neurone.md
          - TurboLink: devices/turbolink.md
          - BrainFlow: devices/brainflow.md
          - Magstim: devices/magstim.md
          - MagVenture: devices/magventure.md
          - A stimulator set by hand: devices/manual.md
          - The trigger box: devices/bridge.md
          - The trigger box's protocol: bridge-protocol.md
          - Serial trigger: devices/serial-ttl.md
          - LabJack U3: devices/labjack-u3.md
          - LabJack T4 and T7: devices/labjack-t.md
          - Parallel port: devices/parallel.md
          - Navigators: devices/navigators.md
      - Simulator:
          - Models and faults: simulator.md
          - Settings: simulator-settings.md
      - Python API:
          - All packages: api.md
          - api/onphase.md
          - api/onphase.control.md
          - api/onphase.experiment.md
          - api/onphase.study.md
          - api/onphase.devices.md
          - api/onphase.safety.md
          - api/onphase.phase.md
          - api/onphase.recording.md
          - api/onphase.qa.md
          - api/onphase.qa.contracts.md
          - api/onphase.analysis.md
          - api/onphase.report.md
          - api/onphase_sim.md
          - api/onphase_sim.emulators.md
          - api/onphase_drivers.md
          - api/onphase_bridge.md
  - Why:
      - Architecture: architecture.md
      - Measurements: measurements.md
      - Methods and their papers: methods.md
