// The program's MPI communicator, as the `Link` that the controller's collectives run on.
#pragma once

#include <mpi.h>

#include <map>
#include <numeric>
#include <string>
#include <vector>

#include "amr_policy/bindings/class.hpp"

namespace amr_policy::detail {

class Communicator {
 public:
  explicit Communicator(MPI_Comm comm) : comm_(comm) {
    MPI_Comm_size(comm, &size);
    MPI_Comm_rank(comm, &rank);
  }

  bool HasRanksOf(const Communicator &other) const {
    int relation = MPI_UNEQUAL;
    MPI_Comm_compare(comm_, other.comm_, &relation);
    return relation == MPI_IDENT || relation == MPI_CONGRUENT;
  }

  void Reduce(py::array values, MPI_Op operation) {
    MPI_Allreduce(MPI_IN_PLACE, values.mutable_data(), static_cast<int>(values.size()), MPI_DOUBLE,
                  operation, Own());
  }

  void Scan(py::array values) {
    MPI_Scan(MPI_IN_PLACE, values.mutable_data(), static_cast<int>(values.size()), MPI_DOUBLE,
             MPI_SUM, Own());
  }

  py::list Gather(const std::string &mine) {
    const int length = static_cast<int>(mine.size());
    std::vector<int> lengths(size), starts(size);
    MPI_Allgather(&length, 1, MPI_INT, lengths.data(), 1, MPI_INT, Own());
    std::exclusive_scan(lengths.begin(), lengths.end(), starts.begin(), 0);
    std::string all(starts.back() + lengths.back(), '\0');
    MPI_Allgatherv(mine.data(), length, MPI_BYTE, all.data(), lengths.data(), starts.data(),
                   MPI_BYTE, Own());
    py::list pieces;
    for (int r = 0; r < size; r++) pieces.append(py::bytes(all.data() + starts[r], lengths[r]));
    return pieces;
  }

  py::dict Swap(const std::map<int, Dense<std::uint8_t>> &outgoing) {
    std::vector<MPI_Request> sends;
    for (const auto &[other, bytes] : outgoing) {
      MPI_Isend(bytes.data(), static_cast<int>(bytes.size()), MPI_BYTE, other, 0, Own(),
                &sends.emplace_back());
    }
    py::dict incoming;
    for (const auto &entry : outgoing) {
      MPI_Status status;
      int length = 0;
      MPI_Probe(entry.first, 0, Own(), &status);
      MPI_Get_count(&status, MPI_BYTE, &length);
      Dense<std::uint8_t> bytes(length);
      MPI_Recv(bytes.mutable_data(), length, MPI_BYTE, entry.first, 0, Own(), MPI_STATUS_IGNORE);
      incoming[py::int_(entry.first)] = bytes;
    }
    MPI_Waitall(static_cast<int>(sends.size()), sends.data(), MPI_STATUSES_IGNORE);
    return incoming;
  }

  int size = 1, rank = 0;

 private:
  /// Our messages must not meet the program's. The duplicate is an attribute of the program's
  /// communicator, so that controllers share it, and none needs MPI in order to end.
  MPI_Comm Own() {
    static const int key = [] {
      int created = MPI_KEYVAL_INVALID;
      MPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, FreeDuplicate, &created, nullptr);
      return created;
    }();
    MPI_Comm *duplicate = nullptr;
    int found = 0;
    MPI_Comm_get_attr(comm_, key, &duplicate, &found);
    if (!found) {
      duplicate = new MPI_Comm;
      MPI_Comm_dup(comm_, duplicate);
      MPI_Comm_set_attr(comm_, key, duplicate);
    }
    return *duplicate;
  }

  static int FreeDuplicate(MPI_Comm, int, void *attribute, void *) {
    const std::unique_ptr<MPI_Comm> duplicate(static_cast<MPI_Comm *>(attribute));
    int finalized = 0;
    MPI_Finalized(&finalized);
    return finalized ? MPI_SUCCESS : MPI_Comm_free(duplicate.get());
  }

  MPI_Comm comm_;
};

inline void BindCommunicator(py::module_ &library) {
  using Outgoing = const std::map<int, Dense<std::uint8_t>> &;

  Class<Communicator>(library, "Communicator")
      .Property("size", [](Communicator &c) { return c.size; })
      .Property("rank", [](Communicator &c) { return c.rank; })
      .Method("has_ranks_of", [](Communicator &c, Communicator &o) { return c.HasRanksOf(o); })
      .Method("sum", [](Communicator &c, py::array values) { c.Reduce(values, MPI_SUM); })
      .Method("max", [](Communicator &c, py::array values) { c.Reduce(values, MPI_MAX); })
      .Method("scan", [](Communicator &c, py::array values) { c.Scan(values); })
      .Method("gather", [](Communicator &c, const std::string &mine) { return c.Gather(mine); })
      .Method("swap", [](Communicator &c, Outgoing outgoing) { return c.Swap(outgoing); });
}

}  // namespace amr_policy::detail
