"""The paper's loop, which also serves IPDE and EMReg."""
