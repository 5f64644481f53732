import pickle

import cloudpickle
from samples import fit

from longseq.workflow.compiling import late_kernels


def test_the_second_process_compiles_what_the_default_fit_calls(small):
    fit(small)
    for kernel, types in late_kernels():
        assert types in kernel.signatures


def test_a_worker_is_sent_a_kernels_name_and_not_its_code():
    kernel, _ = late_kernels()[0]
    assert len(sent := cloudpickle.dumps(kernel)) < 100 and pickle.loads(sent) is kernel
