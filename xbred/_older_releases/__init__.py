"""What xbred needs only in order to go on with what its older releases stored.

Both older releases call themselves version 0.1.0. The first is commit 5b1149f, and the second is
commit abce00a. Each function here says which of them needs it.

`cycles`
    Proves which files of a cycle xbred wrote, where the folder has no record of them.
`history`
    Recognises the results of a command that kept no record.
`runs`
    Resumes run folders whose evidence or pieces lack something, or were rounded otherwise.

Four small things stand in the code that they belong to:

- `models._from_rhs.untraced` builds the model that `runs.model_as_begun` needs. The defaults of
  ``_FromRhs`` give that same model, to it and to pickles from the first release.
- `experiment._summary` reads the pieces of the first release, which lack ``diverged``, as unknown.
- `_files.lock` extends to the file ``.lock`` of a run folder, which is all that both locked.
- `_files.record` accepts an unrecorded file that has the very bytes of its successor.

The extended attribute of a cycle's folder dates from the second release, but is not for it alone:
it still proves the states of a cycle whose sealed file has been removed.
"""
