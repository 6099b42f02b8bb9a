import pandas as pd
import pytest
from test_structure_oracle import LEVELS, PARENTS, RELATED


@pytest.fixture(scope="module")
def relationships(tmp_path_factory):
    folder = tmp_path_factory.mktemp("relationships")
    lines = [",".join([LEVELS[i], *(LEVELS[p] for p in known), "0", ""][:3]) for i, known in enumerate(PARENTS)]
    (folder / "A.csv").write_text("\n".join(["animal,sire,dam", *reversed(lines)]))
    pd.DataFrame(RELATED["K"], LEVELS, LEVELS).to_csv(folder / "K.csv", index_label="animal")
    return {"A": {"pedigree": str(folder / "A.csv")}, "K": {"matrix": str(folder / "K.csv")}}
