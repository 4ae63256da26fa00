"""Build HL7 ADT messages about a made-up patient."""

# None of these may be seen outside the reader.
PERSONAL = ("Quixotte", "Zebulon", "19840229", "Wisteria", "MRN55501", "VN-7731", "pangolin")


def segment(name, fields):
    first = 2 if name == "MSH" else 1
    return "|".join([name, *(str(fields.get(number, "")) for number in range(first, max(fields) + 1))])


def adt(
    event="A04",
    sent="20240305101500",
    *,
    visit="VN-7731",
    complaint="fever and cough since petting a pangolin",
    diagnoses=(),
    admitted="202403051000",
    county="53033",
    age="39|a^year^UCUM",
    facility="Harbour ED^1234567893^NPI",
    control="1",
    charset="",
):
    """Return one message. An empty `age` or `complaint` leaves its segment out."""
    header = {2: "^~\\&", 3: "EHR", 4: "Harbour Group^1999999992^NPI", 5: "SURV", 6: "DOH", 7: sent}
    header |= {9: f"ADT^{event}^ADT_A01", 10: control, 11: "P", 12: "2.5.1", 18: charset}
    address = f"12 Wisteria Lane^^Seattle^53^98101-1234^USA^^^{county}"
    segments = [
        segment("MSH", header),
        segment("EVN", {2: sent, 7: facility}),
        segment("PID", {1: 1, 3: "MRN55501^^^^MR", 5: "Quixotte^Zebulon", 7: "19840229", 8: "F", 11: address}),
        segment("PV1", {1: 1, 2: "E", 19: f"{visit}^^^^VN", 44: admitted}),
    ]
    if age:
        segments.append(f"OBX|1|NM|21612-7^AGE^LN||{age}|||||F")
    if complaint:
        segments.append(f"OBX|2|TX|8661-1^CHIEF COMPLAINT^LN||{complaint}||||||F")
    segments += [f"DG1|{number}||{code}^text^I10|||F" for number, code in enumerate(diagnoses, 1)]
    return "\r".join(segments) + "\r"


def batch(*messages):
    return f"FHS|^~\\&|EHR\rBHS|^~\\&|EHR\r{''.join(messages)}BTS|{len(messages)}\rFTS|1\r"


def one_stay(visit="VN-7731"):
    """Return the four messages of one hospital stay.

    It starts as influenza-like and respiratory illness, and ends as gastrointestinal illness in another county.
    """
    return [
        adt("A04", "20240305101500", visit=visit),
        adt("A01", "20240305120000", visit=visit, complaint="", diagnoses=["J11.1"]),
        adt("A08", "20240305140000", visit=visit, complaint="vomiting, denies fever", county="53053", age=""),
        adt("A03", "20240306090000", visit=visit, complaint="", diagnoses=["A08.4"], county="", age=""),
    ]


DETECTED, NOT_DETECTED = "260373001^Detected^SCT", "260415000^Not detected^SCT"
FLU_A, FLU_B, CULTURE = "92142-9^Flu A RNA^LN", "92141-1^Flu B RNA^LN", "625-4^Stool culture^LN"


def obx(test=FLU_A, value=DETECTED, status="F", sub_id=""):
    return segment("OBX", {1: 1, 2: "CWE", 3: test, 4: sub_id, 5: value, 11: status})


def oru(
    *observations,
    day="20240305",
    sent=None,
    order="VN-7731",
    patient="MRN55501^^^^MR",
    status="F",
    county="53033",
    laboratory="Harbour Lab^05D0000001^CLIA",
):
    """Return a laboratory report. By default it detects influenza A, and is sent on the day of the specimen."""
    header = {2: "^~\\&", 4: laboratory, 7: sent or f"{day}1500", 9: "ORU^R01^ORU_R01", 10: 1, 11: "P", 12: "2.5.1"}
    address = f"12 Wisteria Lane^^Seattle^53^98101-1234^USA^^^{county}"
    segments = [
        segment("MSH", header),
        segment("PID", {1: 1, 3: patient, 5: "Quixotte^Zebulon", 7: "19840229", 8: "F", 11: address}),
        segment("OBR", {1: 1, 3: order, 4: "PANEL^^L", 25: status}),
        *(observations or [obx()]),
        "NTE|1||Zebulon has petted a pangolin",
        segment("SPM", {1: 1, 17: f"{day}0900"}),
    ]
    return "\r".join(segments) + "\r"


def one_patient(patient="MRN55501", county="53033"):
    """Return five reports of influenza tests, which leave the cases of 12 January and 20 February 2024.

    The first positive result is withdrawn, so its repeat becomes the case, and the next repeat is within its window.
    """
    tests = [
        (obx(), "20240102", None, "1"),
        (obx(), "20240112", None, "2"),
        (obx(status="W"), "20240102", "202401131200", "1"),
        (obx(), "20240205", None, "3"),
        (obx(), "20240220", None, "4"),
    ]
    return [
        oru(result, day=day, sent=sent, order=f"VN-7731-{order}", patient=patient, county=county)
        for result, day, sent, order in tests
    ]
