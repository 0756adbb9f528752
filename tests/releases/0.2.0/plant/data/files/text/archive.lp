meter,node=n1 kwh=1.5 1
meter,node=n0 kwh=2.5 2
meter,node=n1 kwh=3.5 3
meter,node=n0 kwh=4.5 4
