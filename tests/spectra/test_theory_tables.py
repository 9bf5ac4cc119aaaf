from pathlib import Path

import numpy as np
import pytest
import skyloom as sl
from skyloom.spectra.theory_tables import read_theory

ELL = np.arange(2, 48)
DL = np.outer([1, 1e-2, 1e-4, 5e-2], 1000.0 + 10 * ELL)
CL = DL * 2 * np.pi / (ELL * (ELL + 1))


def table(header, spectra):
    np.savetxt("table.txt", np.c_[ELL, np.transpose(spectra)], header=header)
    return Path("table.txt")


@pytest.mark.parametrize(
    ("header", "spectra"),
    [
        ("l(l+1)C_l/2pi in uK^2\nL TT EE BB TE", DL),
        ("from base_plikHM.minimum.theory_cl\nL TT EE BB TE", DL),
        ("made from the C_l of a best fit\nL TT EE BB TE", DL),
        ("raw C_l\nL TT EE BB TE", CL),
        ("C_l in uK^2, not multiplied by l(l+1)/2pi\nell TT EE BB TE", CL),
        ("D_l = ell (ell + 1) C_ell / (2 pi), muK^2\nells TT EE BB ET", DL),
        ("dimensionless total [l(l+1)/2pi] C_l's\n1:l 2:TT 3:EE 4:BB 5:TE", DL / 2.7255e6**2),
        ("ell Dl_TT [uK^2] Cl_EE [K^2] C_l^BB [mK2] TE_Dl [uK^2]", [DL[0], CL[1] * 1e-12, CL[2] * 1e-6, DL[3]]),
    ],
)
def test_what_a_table_states_is_read(header, spectra):
    assert read_theory(table(header, spectra))[:, 2:] == pytest.approx(CL, rel=1e-9)


@pytest.mark.parametrize(
    ("header", "word"),
    [
        ("saved as my_cl.dat in uK^2\nell TT EE BB TE", "table_kind"),
        ("l(l+1)C_l in uK^2\nell TT EE BB TE", "table_kind"),
        ("D_l uK^2\ndegree TT EE BB TE", "'degree'"),
        ("D_l uK^2\nell TT EE ET TE", "both mean TE"),
    ],
)
def test_what_it_leaves_open_is_refused(header, word):
    with pytest.raises(sl.Refusal, match=word):
        read_theory(table(header, DL))


def test_an_unknown_column_is_named(caplog):
    read_theory(table("L TT EE BB TxE", DL), "dl", "uK")
    assert "TxE" in caplog.text
