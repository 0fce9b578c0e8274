"""Made-up readings in several makers' export forms. docs/logs.md says how sure each form is."""

import json

import pandas as pd
import pytest

from seqcal.building.guessing.rooms import find_rooms
from seqcal.building.guessing.starter import find_signals
from seqcal.logs import read_log

TIMES = pd.date_range("2024-09-23 10:00", periods=7, freq="10min")
CO2 = [540, 615, 702, 788, 861, 930, 1012]
TEMP = [20.0, 20.5, 21.0, 21.5, 22.0, 22.5, 23.0]
ROWS = [
    {
        "n": n,
        "t": time,
        "co2": co2,
        "c": temp,
        "f": temp * 1.8 + 32,
        "comma": f"{temp}".replace(".", ","),
    }
    for n, (time, co2, temp) in enumerate(zip(TIMES, CO2, TEMP, strict=True), 1)
]


def lines(*patterns):
    return "".join(pattern.format(**row) + "\r\n" for pattern in patterns for row in ROWS)


def messages(build):
    return "".join(json.dumps(build(**row)) + "\n" for row in ROWS)


def qingping(t, co2, c, **_):
    sample = {"timestamp": {"value": int(t.timestamp())}, "co2": {"value": co2, "status": 0}}
    sample["temperature"] = {"value": c, "status": 0, "unit": "C"}
    return {"type": "17", "mac": "0A1B2C", "timestamp": 1727200000, "sensorData": [sample]}


def things_stack(n, t, co2, c, **_):
    payload = {"co2": co2, "temperature": c, "battery": 88, "pir": "trigger" if n % 3 else "idle"}
    radio = [{"gateway_ids": {"gateway_id": f"gw{n % 2}"}, "time": f"{t:%FT%X}Z", "rssi": -70 - n}]
    uplink = {"session_key_id": f"k{n // 4}", "f_cnt": n, "decoded_payload": payload}
    return {
        "end_device_ids": {"device_id": "am308-1", "dev_eui": "24E1AB"},
        "correlation_ids": [f"as:up:{n}"],
        "received_at": f"{t:%FT%X}.000000000Z",
        "uplink_message": uplink | {"frm_payload": f"AXV{n}Zw==", "rx_metadata": radio},
    }


def chirpstack(n, t, co2, c, **_):
    return {
        "deduplicationId": f"3ac7-{n}f",
        "time": f"{t:%FT%X}+00:00",
        "deviceInfo": {"deviceName": "ers-co2", "devEui": "a81758ff"},
        "object": {"co2": co2, "temperature": c, "motion": n % 4, "light": 210, "vdd": 3610},
    }


EXPORTS = {
    "qingping app": "Time,Temperature (°C),Humidity (%),CO2 (ppm),Type\n"
    + lines("{t:%Y/%m/%d %R},{c},44,{co2},History"),
    "qingping messages": messages(qingping),
    "inkbird co2": ("Time\tCo2\tUnit\r\n" + lines("{t:%m/%d/%Y %X}\t{co2}\tppm")).encode("utf-16"),
    "inkbird temperature": "Time\tTemperature\tUnit\n" + lines("{t:%m/%d/%Y %X}\t{f:.1f}\t°F"),
    "testo cloud": "Timestamp;Hall [°C];Hall [°C td];Hall [%RH];Hall [ppm];Hall [mbar]\n"
    + lines("{t:%d.%m.%Y %X};{comma};8,1;45,0;{co2};1003"),
    "testo comsoft": (
        "Gerätename:;Büro;;23.09.2024 12:00:00\nStartzeit: 23.09.2024 10:00:00;;Minimum;Maximum\n"
        "Endzeit: 23.09.2024 11:00:00;Kanal 1 [°C];20,0;23,0\nMesspunkte: 7\n\n"
        "id;Datum/Uhrzeit;Kanal 1 [°C];Kanal 2 [%rF]\n" + lines("{n};{t:%d.%m.%Y %X};{comma};45,1")
    ).encode("cp1252"),
    "rotronic hw4": (
        "[#I]Device Name\nHL-NT\nSerial number = 61000001\nStart\t23.09.2024\t10:00:00\n\n"
        "[#H]Column Headers\nDate\tTime\tHumidity\tTemperature\tDew point\n\t\t%rh\t°C\t°C\n\n"
        "[#D]Measurements\n" + lines("{t:%d.%m.%Y\t%X}\t45,20\t{comma}0\t--.--")
    ).encode("cp1252"),
    "rotronic cp11": "No.\tDate\tTime\tRH\tUnit\tTemp\tUnit\tCO2\tUnit\n"
    + lines("{n}\t{t:%Y-%m-%d\t%X}\t45.2\t%rh\t{f:.1f}\t°F\t{co2}\tppm"),
    "milesight by the things stack": messages(things_stack),
    "milesight toolbox": "Time,Temperature/℃,Humidity/%,CO2/ppm,PIR\n"
    + lines("{t:%F %X},{c},45.5,{co2},Vacant"),
    "elsys by chirpstack": messages(chirpstack),
    "metasys trend": "Date / Time,Name Path Reference,Object Name,Object Value\n"
    + lines(
        "{t:%m/%d/%Y %I:%M:%S %p},S1:NAE-2/FC-1.VAV-7.ZN-T.Trend1,VAV-7.ZN-T,{f:.1f} deg F",
        "{t:%m/%d/%Y %I:%M:%S %p},S1:NAE-2/FC-1.VAV-7.ZN-CO2.Trend1,VAV-7.ZN-CO2,{co2} ppm",
    ),
    "metasys api": json.dumps(
        {
            "total": 7,
            "items": [
                {
                    "value": {"value": row["f"], "units": "unitEnumSet.degF"},
                    "timestamp": f"{row['t']:%FT%X}Z",
                    "isReliable": True,
                }
                for row in ROWS
            ],
        }
    ),
    "siemens report": '"Key","Name:Suffix","Trend Definitions Used"\n'
    '"Point_1:","RM12.CO2","","10 minutes"\n"Point_2:","RM12.TEMP","","10 minutes"\n'
    '"Time Interval:","10 Minutes"\n"Date Range:","9/23/2024 00:00:00 - 9/23/2024 23:59:59"\n'
    '"Report Timings:","All Hours"\n""\n"<>Date","Time","Point_1","Point_2"\n'
    '"9/23/2024","09:50:00","No Data","No Data"\n'
    + lines('"{t:%m/%d/%Y}","{t:%X}","{co2}","{c}"')
    + '" ******** End of Report ********"\n',
    "desigo cc": "DateTime;Data Source;Value;Unit;Quality\n"
    + lines(
        "{t:%d.%m.%Y %X}.000;B1'Flr2'R12'CO2;{co2};ppm;Good",
        "{t:%d.%m.%Y %X}.000;B1'Flr2'R12'Temp;{comma};°C;Good",
    ),
}
ONE_QUANTITY = {"inkbird co2": "co2"} | dict.fromkeys(
    ["inkbird temperature", "testo comsoft", "rotronic hw4", "metasys api"], "temperature"
)


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_gives_its_one_room(save, form):
    log = read_log(save(EXPORTS[form]))
    (sensors,) = find_rooms(log).inside.values()
    assert list(sensors) == (
        [ONE_QUANTITY[form]] if form in ONE_QUANTITY else ["co2", "temperature"]
    )
    for quantity, (column,) in sensors.items():
        series = log.table[column].dropna()
        assert series.tolist() == pytest.approx(CO2 if quantity == "co2" else TEMP)
        assert series.index.tz_localize(None).tolist() == TIMES.tolist()
    assert [warning for warning in log.warnings if "'Dew point'" not in warning] == []


def test_motion_in_words_becomes_a_signal(save):
    log = read_log(save(EXPORTS["milesight by the things stack"]))
    (signal,) = find_signals(log, ["room"])
    assert (signal.kind, log.table[signal.column].tolist()) == ("motion", [1, 1, 0, 1, 1, 0, 1])
