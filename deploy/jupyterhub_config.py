"""JupyterHub for a group that shares a stochpe cluster. Run it on the scheduler's host.

    STOCHPE_SCHEDULER=/shared/stochpe/cluster.json jupyterhub -f jupyterhub_config.py

Users log in with their Unix accounts. The hub listens on loopback: put the site's HTTPS proxy in
front of it. Dask's dashboard is reached through each user's own server, and so needs their login.
"""

import os

c = get_config()  # noqa: F821  (JupyterHub provides it)

c.JupyterHub.authenticator_class = "pam"
c.Authenticator.allowed_groups = {os.environ.get("STOCHPE_GROUP", "stochastic")}

c.JupyterHub.bind_url = "http://127.0.0.1:8000"
c.JupyterHub.hub_bind_url = "http://127.0.0.1:8081"
c.ConfigurableHTTPProxy.api_url = "http://127.0.0.1:8001"

c.Spawner.ip = "127.0.0.1"
c.Spawner.default_url = "/lab"
c.Spawner.env_keep = ["PATH", "LANG", "LC_ALL", "STOCHPE_SCHEDULER", "STOCHPE_STORES"]
c.Spawner.environment = {
    "DASK_DISTRIBUTED__DASHBOARD__LINK": "{JUPYTERHUB_SERVICE_PREFIX}proxy/{port}/status",
}
# Clusters often have no route to the internet, so Lab does not look for news or updates.
c.Spawner.args = [
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]
