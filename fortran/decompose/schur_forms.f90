!> The real Schur form of a matrix or a pencil, by LAPACK.
module schur_forms
   use, intrinsic :: iso_c_binding, only: c_null_funptr
   use complex_schur, only: decompose_embedded
   use dense_dp, only: all_finite, frobenius, identity, symmetrize, times, transposed
   use eispack_balance, only: balanc
   use inverse_dp, only: invert
   use kinds, only: dp
   use lapack, only: dgebak, dgebal, dgges, dsyevd, dtrevc
   use qr_algorithm, only: finish_schur_form, reduce_by_qr, unfinished_form
   use tuning, only: unblocked_up_to, workspace
   implicit none
   private
   public :: decompose, add_vectors, typical_condition, block_start, stability_margin
   public :: of_transpose, modulus, triangular_eigenvectors, eigenvalue_condition

   !> How many times larger than their estimates the errors are that a verdict must survive.
   real(dp), parameter, public :: safety = 8
   !> Up to this condition number of E, the eigenvalues of E^-1 A are about as accurate as QZ's.
   real(dp), parameter, public :: harmless_condition = 100

   type, public :: spectrum
      !> An infinite eigenvalue is `huge`. Of an embedded complex matrix, each is followed by its
      !> conjugate.
      complex(dp), allocatable :: values(:)
      !> How far rounding in the decomposition moves each one, if it is well conditioned.
      real(dp), allocatable :: noise(:)
   contains
      procedure :: uncertainty
   end type spectrum

   !> left' A right = S, quasi-triangular, and left' E right = T, triangular.
   !> T is not allocated if it is the identity.
   type, public, extends(spectrum) :: schur_form
      real(dp), allocatable :: s(:, :), t(:, :), left(:, :), right(:, :)
      !> All diagonal blocks are 2x2, and each is the embedding of a complex number.
      logical :: embedded = .false.
      !> For `add_vectors`: the rest of the reduction, and the balancing before it.
      type(unfinished_form), allocatable :: rest
      real(dp), allocatable :: scales(:)
   end type schur_form

contains

   !> The Schur form of (A, E), or of A alone. Without `vectors`, only its spectrum. QZ costs
   !> several Schur forms, so E is eliminated if its condition number is `tolerated`, by default
   !> harmless. A real matrix that `is_balanced` is only permuted, so that its vectors are
   !> orthogonal. That one, and one that `is_plain`, may get the quicker QR of qr_algorithm.f90.
   !> Vectors for a `discrete` equation are balanced beside the unit circle.
   subroutine decompose(a, e, vectors, form, ok, embedded, tolerated, is_balanced, is_plain, &
                        discrete)
      real(dp), intent(in), contiguous :: a(:, :)
      real(dp), intent(in), contiguous, optional :: e(:, :)
      logical, intent(in) :: vectors
      type(schur_form), intent(out) :: form
      logical, intent(out) :: ok
      logical, intent(in), optional :: embedded, is_balanced, is_plain, discrete
      real(dp), intent(in), optional :: tolerated
      real(dp), allocatable :: e_inverse(:, :), scales(:)
      real(dp) :: limit
      character(1) :: job
      integer :: j

      if (present(embedded)) form%embedded = embedded
      limit = harmless_condition
      if (present(tolerated)) limit = tolerated
      if (present(e)) then
         e_inverse = e
         ok = limit > 0
         if (ok) call invert(e_inverse, ok)
         if (ok) ok = typical_condition(e, e_inverse) <= limit
         if (.not. ok) deallocate (e_inverse)
         if (.not. ok) form%t = e
      end if
      if (allocated(e_inverse)) then
         form%s = times("NN", e_inverse, a)
      else
         form%s = a
      end if
      ok = all_finite(form%s)
      if (ok .and. allocated(form%t)) ok = all_finite(form%t)
      if (.not. ok) return

      allocate (form%values(size(a, 1)), form%noise(size(a, 1)))
      if (present(discrete) .and. vectors .and. .not. allocated(form%t)) then
         if (discrete) call balance_beside_one(form%s, form%embedded, scales)
      end if
      job = merge("P", "B", present(is_balanced) .or. allocated(scales))
      if (form%embedded) then
         call decompose_embedded(form%s, form%t, vectors, merge("P", "B", allocated(scales)), &
                                 form%left, form%right, form%values, form%noise, ok)
      else if (allocated(form%t)) then
         call decompose_pencil(size(a, 1), vectors, form, ok)
      else
         call decompose_matrix(size(a, 1), vectors, job, &
                               present(is_balanced) .or. present(is_plain), form, ok)
      end if
      do j = 1, merge(size(a, 1), 0, ok .and. allocated(scales))
         form%right(:, j) = form%right(:, j)*scales
         form%left(:, j) = form%left(:, j)/scales
      end do
      if (.not. (ok .and. allocated(e_inverse))) return
      form%noise = form%noise + epsilon(limit)*frobenius(e_inverse)*frobenius(a)/size(a, 1)
      if (vectors) form%left = times("TN", e_inverse, form%left)
   end subroutine decompose

   !> A = D^-1 A D, balanced as if no entry on its diagonal were below one. The links of a chain of
   !> delays would else be shrunk without end, and the vectors would magnify every error as much.
   subroutine balance_beside_one(a, embedded, d)
      real(dp), intent(inout), contiguous :: a(:, :)
      logical, intent(in) :: embedded
      real(dp), allocatable, intent(out) :: d(:)
      real(dp), allocatable :: sizes(:, :)
      integer :: n, j, low, high, info

      n = size(a, 1)/merge(2, 1, embedded)
      sizes = abs(a(:n, :n))
      if (embedded) sizes = max(sizes, abs(a(n + 1:, :n)))
      do j = 1, n
         sizes(j, j) = max(sizes(j, j), 1.0_dp)
      end do
      allocate (d(size(a, 1)))
      call dgebal("S", n, sizes, max(1, n), low, high, d, info)
      if (embedded) d(n + 1:) = d(:n)
      do j = 1, size(a, 1)
         a(:, j) = a(:, j)*(d(j)/d)
      end do
   end subroutine balance_beside_one

   !> Finishes the form of E^-1 A of which only the spectrum was asked for, if its reduction can go
   !> on. That of a pencil, or by LAPACK, cannot.
   subroutine add_vectors(form, ok)
      type(schur_form), intent(inout) :: form
      logical, intent(out) :: ok

      ok = allocated(form%rest)
      if (.not. ok) return
      allocate (form%right, mold=form%s)
      call finish_schur_form(form%rest, form%s, form%right, form%values)
      call undo_balancing("B", form%rest%low, form%rest%high, form%scales, form)
      deallocate (form%rest)
   end subroutine add_vectors

   !> From a form of A' without T, that of A. Its eigenvalues come in the reverse order.
   type(schur_form) function of_transpose(form) result(flipped)
      type(schur_form), intent(in) :: form

      associate (n => size(form%s, 1))
         flipped%s = transposed(form%s(n:1:-1, n:1:-1))
         flipped%left = form%right(:, n:1:-1)
         flipped%right = form%left(:, n:1:-1)
         flipped%values = form%values(n:1:-1)
      end associate
   end function of_transpose

   !> The first row of the diagonal block of a quasi-triangular S that ends in row `last`.
   pure integer function block_start(s, last) result(first)
      real(dp), intent(in) :: s(:, :)
      integer, intent(in) :: last

      first = last
      if (last == 1) return
      if (s(last, last - 1) /= 0) first = last - 1
   end function block_start

   !> The eigenvectors of the S of a form without T. A complex one takes two columns, its real and
   !> imaginary parts, and belongs to the eigenvalue in the upper half-plane.
   function triangular_eigenvectors(s) result(vectors)
      real(dp), intent(in), contiguous :: s(:, :)
      real(dp), allocatable :: vectors(:, :)
      real(dp) :: work(3*size(s, 1)), no_left(1)
      integer :: n, found, info
      logical :: unused(1)

      n = size(s, 1)
      allocate (vectors(n, n), source=0.0_dp)
      call dtrevc("R", "A", unused, n, s, n, no_left, 1, vectors, n, n, found, work, info)
   end function triangular_eigenvectors

   !> By how much an error in such an S grows in its eigenvalue i.
   real(dp) function eigenvalue_condition(s, i) result(condition)
      real(dp), intent(in), contiguous :: s(:, :)
      integer, intent(in) :: i
      real(dp) :: left(size(s, 1), 2), right(size(s, 1), 2), work(3*size(s, 1))
      integer :: n, k, found, info
      logical :: chosen(size(s, 1))

      n = size(s, 1)
      chosen = [(k == i, k=1, n)]
      left = 0
      right = 0
      call dtrevc("B", "S", chosen, n, s, n, left, n, right, n, 2, found, work, info)
      condition = norm2(left)*norm2(right)/max(tiny(s), abs(dot_product( &
                  cmplx(left(:, 1), left(:, 2), dp), cmplx(right(:, 1), right(:, 2), dp))))
   end function eigenvalue_condition

   !> |z| within a factor of the root of two, and far quicker.
   elemental real(dp) function modulus(z)
      complex(dp), intent(in) :: z

      modulus = abs(z%re) + abs(z%im)
   end function modulus

   !> How far a pole lies inside the stable region.
   elemental real(dp) function stability_margin(pole, discrete)
      complex(dp), intent(in) :: pole
      logical, intent(in) :: discrete

      stability_margin = merge(1 - abs(pole), -real(pole, dp), discrete)
   end function stability_margin

   !> For each eigenvalue, the margin that rounding could explain.
   pure function uncertainty(poles)
      class(spectrum), intent(in) :: poles
      real(dp) :: uncertainty(size(poles%noise))

      uncertainty = safety*min(poles%noise, huge(safety)/safety)
   end function uncertainty

   !> The condition number in the Frobenius norm, divided by that of the identity.
   real(dp) function typical_condition(e, e_inverse)
      real(dp), intent(in), contiguous :: e(:, :), e_inverse(:, :)

      typical_condition = frobenius(e)*frobenius(e_inverse)/size(e, 1)
   end function typical_condition

   !> Overwrites `form%s` with its Schur form. `job` is LAPACK's: "P" permutes, and "B" also scales.
   subroutine decompose_matrix(n, vectors, job, is_plain, form, ok)
      integer, intent(in) :: n
      logical, intent(in) :: vectors, is_plain
      character(1), intent(in) :: job
      type(schur_form), intent(inout) :: form
      logical, intent(out) :: ok
      real(dp) :: scales(n)
      integer :: low, high, info
      logical :: is_done

      ! LAPACK's balancing is gentler, which Schur vectors need, and slower.
      if (vectors) call dgebal(job, n, form%s, n, low, high, scales, info)
      if (.not. vectors) call balanc(form%s, low, high, scales)
      ! Eigenvalues that the permutation isolates are entries of A, free of error.
      form%noise = 0
      form%noise(low:high) = epsilon(scales)*frobenius(form%s(low:high, low:high))/sqrt(real(n, dp))
      is_done = high - low >= unblocked_up_to
      if (is_done) call decompose_by_structure(low, high, vectors, is_plain, form, is_done, ok)
      if (.not. is_done) then
         if (vectors) allocate (form%right(n, n))
         call reduce_by_qr(form%s, low, high, is_plain, form%values, ok, form%right, form%rest)
      end if
      if (allocated(form%rest)) form%scales = scales
      if (vectors) call undo_balancing(job, low, high, scales, form)
   end subroutine decompose_matrix

   !> Takes the orthogonal `form%right` of the balanced matrix to the vectors of the given one.
   subroutine undo_balancing(job, low, high, scales, form)
      character(1), intent(in) :: job
      integer, intent(in) :: low, high
      real(dp), intent(in), contiguous :: scales(:)
      type(schur_form), intent(inout) :: form
      integer :: n, info

      n = size(scales)
      form%left = form%right
      if (job == "P" .and. high - low == n - 1) return
      call dgebak(job, "R", n, low, high, scales, n, form%right, n, info)
      call dgebak(job, "L", n, low, high, scales, n, form%left, n, info)
   end subroutine undo_balancing

   !> `decompose_matrix` for an S that is triangular outside rows low..high, and within them
   !> symmetric, or made of groups of states that are not coupled. Any other is left as it is.
   subroutine decompose_by_structure(low, high, vectors, is_plain, form, is_done, ok)
      integer, intent(in) :: low, high
      logical, intent(in) :: vectors, is_plain
      type(schur_form), intent(inout) :: form
      logical, intent(out) :: is_done, ok
      real(dp), allocatable :: core(:, :), part(:, :), u(:, :)
      integer, allocatable :: states(:)
      integer :: groups(high - low + 1), group, first, last, n, i

      groups = coupled_groups(form%s(low:high, low:high))
      is_done = any(groups > 1)
      if (.not. is_done) is_done = is_symmetric(form%s(low:high, low:high))
      ok = .true.
      if (.not. is_done) return
      n = size(form%s, 1)
      core = form%s(low:high, low:high)
      form%values = [(form%s(i, i), i=1, n)]
      form%s(low:high, low:high) = 0
      if (vectors) allocate (form%right(n, n), source=0.0_dp)
      last = low - 1
      do group = 1, maxval(groups)
         states = pack([(i, i=1, size(groups))], groups == group)
         first = last + 1
         last = last + size(states)
         part = core(states, states)
         if (vectors) u = part
         if (is_symmetric(part)) then
            call diagonalize_symmetric(part, form%values(first:last), ok, u)
         else
            call reduce_by_qr(part, 1, size(states), is_plain, form%values(first:last), ok, u)
         end if
         if (.not. ok) return
         form%s(first:last, first:last) = part
         if (vectors) form%right(low - 1 + states, first:last) = u
      end do
      if (.not. vectors .or. size(groups) == n) return
      u = form%right(low:high, low:high)
      form%s(:low - 1, low:high) = times("NN", form%s(:low - 1, low:high), u)
      form%s(low:high, high + 1:) = times("TN", u, form%s(low:high, high + 1:))
      form%right = identity(n)
      form%right(low:high, low:high) = u
   end subroutine decompose_by_structure

   !> Numbers the states so that two have the same number if a chain of entries of A joins them.
   pure function coupled_groups(a) result(groups)
      real(dp), intent(in) :: a(:, :)
      integer :: groups(size(a, 1)), queue(size(a, 1)), found, next, i

      groups = 0
      found = 0
      do next = 1, size(groups)
         if (next > found) then
            found = next
            queue(next) = findloc(groups, 0, 1)
            groups(queue(next)) = maxval(groups) + 1
         end if
         if (found == size(groups)) return
         do i = 1, size(groups)
            if (groups(i) > 0) cycle
            if (a(i, queue(next)) == 0 .and. a(queue(next), i) == 0) cycle
            groups(i) = groups(queue(next))
            found = found + 1
            queue(found) = i
         end do
      end do
   end function coupled_groups

   !> Whether A is symmetric but for rounding, as a sampled one is. A strongly graded one does not
   !> count, since QR keeps more of its small eigenvalues than divide and conquer does.
   pure logical function is_symmetric(a) result(is)
      real(dp), intent(in) :: a(:, :)
      real(dp), parameter :: roundings = 8, widest_grading = 1e8_dp
      real(dp) :: sizes(size(a, 1))
      integer :: j

      do j = 1, size(sizes)
         sizes(j) = maxval(abs(a(:, j)))
         is = all(abs(a(:j, j) - a(j, :j)) <= roundings*epsilon(a)*min(sizes(:j), sizes(j)))
         if (.not. is) return
      end do
      is = maxval(sizes)/widest_grading <= minval(sizes)
   end function is_symmetric

   !> Overwrites the symmetric A with the diagonal U'AU.
   subroutine diagonalize_symmetric(a, values, ok, u)
      real(dp), intent(inout), contiguous :: a(:, :)
      complex(dp), intent(out) :: values(:)
      logical, intent(out) :: ok
      real(dp), intent(out), contiguous, optional :: u(:, :)
      real(dp), allocatable :: work(:)
      real(dp) :: diagonal(size(a, 1))
      integer :: iwork(5*size(a, 1) + 3), n, i, info

      n = size(a, 1)
      allocate (work(workspace(n) + merge(2*n*n, 0, present(u))))
      call symmetrize(a)
      call dsyevd(merge("V", "N", present(u)), "L", n, a, n, diagonal, work, size(work), iwork, &
                  size(iwork), info)
      ok = info == 0
      values = diagonal
      if (present(u)) u = a
      a = 0
      do i = 1, n
         a(i, i) = diagonal(i)
      end do
   end subroutine diagonalize_symmetric

   !> The Schur form of `form%s` and `form%t`, by QZ. Not `ok` if that does not converge.
   subroutine decompose_pencil(n, vectors, form, ok)
      integer, intent(in) :: n
      logical, intent(in) :: vectors
      type(schur_form), intent(inout) :: form
      logical, intent(out) :: ok
      real(dp) :: re(n), im(n), beta(n), work(workspace(n)), a_norm, e_norm
      logical :: unused(n)
      character(1) :: job
      integer :: order, sorted, info

      job = merge("V", "N", vectors)
      order = merge(n, 1, vectors)
      allocate (form%left(order, order), form%right(order, order))
      a_norm = frobenius(form%s)
      e_norm = frobenius(form%t)
      call dgges(job, job, "N", c_null_funptr, n, form%s, n, form%t, n, sorted, re, im, beta, &
                 form%left, order, form%right, order, work, size(work), unused, info)
      form%values = huge(re)
      form%noise = huge(re)
      where (abs(beta) > (abs(re) + abs(im))/huge(re))
         form%values = cmplx(re/beta, im/beta, dp)
         form%noise = epsilon(re)*(a_norm + abs(form%values)*e_norm)/abs(beta*sqrt(real(n, dp)))
      end where
      ok = info == 0
   end subroutine decompose_pencil
end module schur_forms
