!> The eigenvalues of a real matrix by the QR algorithm, and its Schur form, at once or later.
module qr_algorithm
   use eispack_hessenberg, only: orthes, ortran
   use eispack_hqr3, only: diagonal_eigenvalues, triangularize
   use eispack_trails, only: catch_up, qr_trail
   use factorizations, only: turn
   use interrupts, only: stop_requested
   use kinds, only: dp
   use lapack, only: dgehrd, dhseqr, dlanv2, dorghr
   use tuning, only: plain_eigenvalues_below, plain_schur_below, trail_from, &
                     unblocked_up_to, workspace
   use vocabulary, only: qr_failed, success
   implicit none
   private
   public :: reduce_by_qr, finish_schur_form

   !> What is left to do for the Schur form of a matrix whose eigenvalues have been found.
   type, public :: unfinished_form
      integer :: low, high
      !> Those of the Hessenberg form, below the subdiagonal.
      real(dp), allocatable :: reflectors(:, :), tau(:)
      type(qr_trail) :: steps
   end type unfinished_form

contains

   !> The eigenvalues of an A that is triangular outside rows low..high. With U, A becomes its real
   !> Schur form U'AU, with blocks in LAPACK's standard form. One that `is_plain` may come from the
   !> quicker QR of eispack/, which serves Newton's method less well on a strongly graded loop.
   !> Without U, the `rest` is allocated if the form can be finished later.
   subroutine reduce_by_qr(a, low, high, is_plain, values, ok, u, rest)
      real(dp), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: low, high
      logical, intent(in) :: is_plain
      complex(dp), intent(out) :: values(:)
      logical, intent(out) :: ok
      real(dp), intent(out), contiguous, optional :: u(:, :)
      type(unfinished_form), allocatable, intent(out), optional :: rest
      ! After so many steps for one block, LAPACK takes over.
      integer, parameter :: most_steps = 19
      type(qr_trail) :: steps
      real(dp), allocatable :: reflectors(:, :)
      real(dp) :: no_u(0, size(a, 1)), tau(size(a, 1))
      integer :: status, j
      logical :: is_quick

      call reduce_to_hessenberg(a, low, high, tau)
      if (present(u)) call multiply_out(a, low, high, tau, u)
      is_quick = .not. present(u) .and. high - low < plain_eigenvalues_below
      ! To keep the rest of a small form would cost more than it saves.
      if (is_quick .and. present(rest) .and. size(a, 1) > unblocked_up_to) reflectors = a
      do j = 1, size(a, 1) - 2
         a(j + 2:, j) = 0
      end do
      status = qr_failed
      if (is_quick) then
         call triangularize(a, no_u, most_steps, status, steps)
         if (status == success) values = diagonal_eigenvalues(a)
         if (status == success .and. allocated(reflectors)) then
            rest = unfinished_form(low, high, tau=tau, steps=qr_trail(count=steps%count))
            call move_alloc(reflectors, rest%reflectors)
            call move_alloc(steps%columns, rest%steps%columns)
         end if
      else if (present(u) .and. is_plain .and. high - low < plain_schur_below) then
         if (size(a, 1) < trail_from) then
            call triangularize(a, u, most_steps, status)
         else
            call triangularize(a, no_u, most_steps, status, steps)
            call catch_up(steps, a, u)
         end if
         if (status == success) call standardize_blocks(a, u, values)
      end if
      ok = status == success
      if (status == qr_failed) call iterate_by_lapack(a, low, high, values, ok, u)
   end subroutine reduce_by_qr

   subroutine iterate_by_lapack(h, low, high, values, ok, u)
      real(dp), intent(inout), contiguous :: h(:, :)
      integer, intent(in) :: low, high
      complex(dp), intent(out) :: values(:)
      logical, intent(out) :: ok
      real(dp), intent(inout), contiguous, optional :: u(:, :)
      real(dp) :: no_u(1), re(size(h, 1)), im(size(h, 1))
      real(dp), allocatable :: work(:)
      integer :: n, info

      ok = .not. stop_requested()
      if (.not. ok) return
      n = size(h, 1)
      allocate (work(workspace(n)))
      if (present(u)) then
         call dhseqr("S", "V", n, low, high, h, n, re, im, u, n, work, size(work), info)
      else
         call dhseqr("E", "N", n, low, high, h, n, re, im, no_u, n, work, size(work), info)
      end if
      ok = info == 0
      values = cmplx(re, im, dp)
   end subroutine iterate_by_lapack

   !> Makes the A that `reduce_by_qr` has left what it would have been with U.
   subroutine finish_schur_form(rest, a, u, values)
      type(unfinished_form), intent(in) :: rest
      real(dp), intent(inout), contiguous :: a(:, :)
      real(dp), intent(out), contiguous :: u(:, :)
      complex(dp), intent(out) :: values(:)

      call multiply_out(rest%reflectors, rest%low, rest%high, rest%tau, u)
      call catch_up(rest%steps, a, u)
      call standardize_blocks(a, u, values)
   end subroutine finish_schur_form

   !> Turns each 2x2 block of T until it is triangular, or has equal entries on its diagonal.
   subroutine standardize_blocks(t, u, values)
      real(dp), intent(inout), contiguous :: t(:, :), u(:, :)
      complex(dp), intent(out) :: values(:)
      real(dp) :: re(2), im(2), cosine, sine
      integer :: k

      values = [(t(k, k), k=1, size(t, 1))]
      do k = 1, size(t, 1) - 1
         if (t(k + 1, k) == 0) cycle
         call dlanv2(t(k, k), t(k, k + 1), t(k + 1, k), t(k + 1, k + 1), re(1), im(1), re(2), &
                     im(2), cosine, sine)
         values(k:k + 1) = cmplx(re, im, dp)
         call turn(t(k, k + 2:), t(k + 1, k + 2:), cosine, sine)
         call turn(t(:k - 1, k), t(:k - 1, k + 1), cosine, sine)
         call turn(u(:, k), u(:, k + 1), cosine, sine)
      end do
   end subroutine standardize_blocks

   !> Leaves the reflectors below the subdiagonal.
   subroutine reduce_to_hessenberg(a, low, high, tau)
      real(dp), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: low, high
      real(dp), intent(out), contiguous :: tau(:)
      real(dp), allocatable :: work(:)
      integer :: n, info

      n = size(a, 1)
      if (n <= unblocked_up_to) then
         call orthes(a, low, high, tau)
      else
         allocate (work(workspace(n)))
         call dgehrd(n, low, high, a, n, tau, work, size(work), info)
      end if
   end subroutine reduce_to_hessenberg

   !> The product U of those reflectors.
   subroutine multiply_out(reflectors, low, high, tau, u)
      real(dp), intent(in), contiguous :: reflectors(:, :), tau(:)
      integer, intent(in) :: low, high
      real(dp), intent(out), contiguous :: u(:, :)
      real(dp), allocatable :: work(:)
      integer :: n, info

      n = size(u, 1)
      if (n <= unblocked_up_to) then
         call ortran(reflectors, low, high, tau, u)
      else
         allocate (work(workspace(n)))
         u = reflectors
         call dorghr(n, low, high, u, n, tau, work, size(work), info)
      end if
   end subroutine multiply_out
end module qr_algorithm
