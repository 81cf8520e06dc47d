import pickle

import srinv_mpi as sr


def test_a_text_matrix_keeps_its_encoding_in_a_pickle(tmp_path):
    (path := tmp_path / "K.csv").write_text("id,Łoś,Żubr\nŁoś,2,1\nŻubr,1,2\n", "iso8859-2")
    matrix = sr.open_matrix(path, encoding="iso8859-2")
    assert matrix.ids == pickle.loads(pickle.dumps(matrix)).ids == ["Łoś", "Żubr"]
