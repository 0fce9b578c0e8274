"""The methods of estimation, behind one interface: `base.Engine`."""
