import numpy as np
import pytest

from rtencoder.files.text import lines

pytestmark = pytest.mark.quick

X = np.round(500 + 399 * np.sin(np.arange(120) / 3))


def rows(form, first=0, stop=120):
    return "".join(form.format(t=i / 1000, x=int(X[i]), y=i % 7, i=i) + "\n" for i in range(first, stop))


PLAIN = "{t:.3f},{x},{y}"
SEGMENT = "Channels\t2\nSamples\t60\t60\nX0\t0\t0\nDelta_X\t0.001\t0.001\n***End_of_Header***\nX_Value\tA\tB\tComment\n"
LABVIEW = "LabVIEW Measurement\nTime\t10:00:00\n***End_of_Header***\n\t\n" + SEGMENT


@pytest.mark.parametrize("chunk", [50, 1 << 22])
@pytest.mark.parametrize(
    ("content", "name", "note"),
    [
        ("t,a,b\n" + rows(PLAIN) + "END\n", "a", "line 122: 'END'"),
        ("t,a,b\n" + rows(PLAIN) + "Mean,500,3\nMax,899,6\n", "a", "last 2 line"),
        ("t,a,b\n" + rows(PLAIN) + "0.120,51", "a", "cut off"),
        ("t,a,b\n" + rows(PLAIN)[:-1], "a", "reading a"),
        (rows("{x}") + "5", "column 0", "cut off"),
        ("4\n" + rows("{x},{y}.5"), "column 0", "at the start"),
        ("t,a,b\n-0.002,,\n-0.001,,\n" + rows(PLAIN), "a", "2 incomplete"),
        ("t,a,b\n" + rows(PLAIN).replace(",3\n", ",#N/A\n"), "a", "reading a"),
        ("t,a,b\n" + rows(PLAIN).replace("0.050,", "oops,"), "a", "reading a"),
        ("t,a,b\n" + rows(PLAIN, 0, 60) + "t,a,b\n" + rows(PLAIN, 60), "a", "amid the data"),
        ("t,a,b\n" + rows(PLAIN, 0, 60) + "sensor reset\n" + rows(PLAIN, 60), "a", "line 62"),
        ("time\tV(o)\nStep Information: R=1K (Run: 1/2)\n" + rows("{t}\t{x}"), "V(o)", "preamble"),
        (LABVIEW + rows("\t{x}\t{y}"), "A", "preamble"),
        (LABVIEW + rows("\t{x}\t{y}\tnote", 0, 1) + rows("\t{x}\t{y}", 1), "A", "preamble"),
        (LABVIEW + rows("\t{x}\t{y}", 0, 60) + SEGMENT + rows("\t{x}\t{y}", 60), "A", "6 line(s) amid"),
        (LABVIEW + rows("{t}\t{x}\t{y}", 0, 70) + SEGMENT + rows("{t}\t{x}\t{y}", 70), "A", "6 line(s) amid"),
        (rows("12:00:0{t:.3f} -> {x},{y}"), "column 0", "time stamps"),
        (rows("[2024-05-01 12:00:0{t:.3f}] {x};{y}"), "column 0", "time stamps"),
        (rows("2024-05-01T12:00:0{t:.3f},{x}"), "column 1", "reading"),
        (rows('"12:00:0{t:.3f} -> {x}","{y}"'), "column 0", "time stamps"),
        ("X,CH2,Start,Increment,\nSequence,Volt,-1e-1,1.0e-05\n" + rows("{i},{x},"), "CH2", "reading CH2"),
        ("Date;Time;U\n" + rows("31.01.2024;23:59:58;{x},0"), "U", "reading U"),
        ("Time\tU\n" + rows("2024-01-03 10:00:01\t{x},0"), "U", "reading U"),
        ("Zeit;U\n" + rows("0,{i:03} s;{x},0 V"), "U", "labels or units"),
        ("t,a\n" + rows("{t},{x}") + ",123.45\n", "a", "last 1 line"),
        ("t,a,b\n" + rows(PLAIN) + "t,b,a\n" + rows("{t},{y},{x}"), "a", "columns are others"),
        ("Index time v(1)\n----------\n" + rows("{i} {t} {x}.0D+00"), "v(1)", "reading v(1)"),
        ("year,day,x\n" + rows("2024,3,{x}"), "x", "reading x"),
        ("time,x\n" + rows("-{t},{x}"), "x", "counts down"),
        (rows("ADC:{x},{y},1,0;"), "ADC", "labels"),
        (rows("x:{x},y:{y}"), "x", "labels"),
        (rows("x={x} y={y}"), "x", "labels"),
        (rows("x: {x} y: {y}"), "x", "reading x"),
        (rows('{{"v": {x}, "w": {y}}}'), "v", "labels"),
        (rows("U = {x} mV, I = {y} mA"), "U", "reading U"),
        (",".join(map(str, X)), "column 0", "along 1 row"),
        ("x-axis,2,3\n" + rows(PLAIN), "2", "reading 2"),
        ("0,1,2\n" + rows(PLAIN + ".5"), "1", "reading 1"),
        ("Model,XYZ\nSoftware Version,9.8.7\nSource,CH1\nSecond,Volt\n" + rows("{t},{x}"), "CH1", "reading CH1"),
        ("Segment,TrigTime,Since\n#1,02-Jan-2020,0\nTime,Ampl\n" + rows("{t},{x}"), "Ampl", "reading Ampl"),
        (rows("Source,CH2,,{t},{x},", 0, 1) + rows(",,,{t},{x},", 1), "CH2", "reading CH2"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_sound_is_read_and_the_rest_is_told(opened, monkeypatch, chunk, content, name, note):
    monkeypatch.setattr(lines, "_CHUNK", chunk)
    table, values, said = opened(content)
    assert (values.tolist(), table.names) == (X.tolist(), [name])
    assert note in said
    assert "gap" not in said


def test_a_name_wins_over_an_index(opened):
    content = "x-axis,2,4\nsecond,Volt,Volt\n" + rows(PLAIN)
    _, values, said = opened(content, columns=("2",))
    assert values.tolist() == X.tolist()
    assert "taken as a name" in said
    assert opened(content, columns=("4",))[1].max() == 6
    assert "taken as an index" in opened(content, columns=("1",))[2]


@pytest.mark.filterwarnings("error")
def test_overrange_is_clipped(opened):
    _, values, said = opened("t,v\n0,1\n1,∞\n2,3\n3,-∞\n4,-2\n")
    assert values.tolist() == [1, 3, 3, -2, -2]
    assert "2 value(s) are overrange" in said


def test_what_may_be_misread_earns_a_warning(opened):
    assert "take turns" in opened("time,value,channel\n" + rows("{t},{x},0\n{t},{y},1"))[2]
    assert "far from the rest" in opened("115200\n" + rows("{x}"))[2]
    assert "thousands" in opened("t\tn\n" + rows("{i}\t5,{x}"))[2]
    assert "take turns" in opened(rows("A,{x}\nB,{y}"))[2]
    assert "several units" in opened(rows("{x} V\n{y} mV", 0, 2) + rows("{x} V"))[2]
